import imagecodecs
import numpy as np
import pytest
from PIL import Image

import irtd_jax as irtd
from irtd_jax.files.reading import open_source
from irtd_jax.files.source import Options
from irtd_jax.files.writing import check_format, write_filled

ENCODERS = {
    ".png": imagecodecs.png_encode,
    ".tif": lambda pixels: imagecodecs.tiff_encode(
        pixels,
        photometric="rgb" if pixels.ndim == 3 else "minisblack",
        extrasample="unassalpha" if pixels.shape[2:] == (4,) else None,
    ),
}


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize(
    ("ending", "channels"),
    [(".png", 1), (".png", 2), (".png", 3), (".png", 4), (".tif", 1), (".tif", 3), (".tif", 4)],
)
def test_levels_survive_at_full_depth_and_transparent_pixels_are_filled(
    tmp_path, dtype, ending, channels
):
    top = np.iinfo(dtype).max
    pixels = np.random.default_rng(0).integers(0, top, (5, 6, channels), dtype)
    expected = pixels[..., : 3 if channels > 2 else 1].astype(float).squeeze()
    if channels % 2 == 0:
        pixels[..., -1] = top
        pixels[1, 2, -1], expected[1, 2] = 0, np.nan
    path, target = tmp_path / f"in{ending}", tmp_path / f"out{ending}"
    path.write_bytes(ENCODERS[ending](pixels.squeeze()))
    source = open_source(path, Options())
    np.testing.assert_array_equal(source.data, expected)
    write_filled(target, np.nan_to_num(expected, nan=top + 9), source, path)
    np.testing.assert_array_equal(irtd.read(target), np.nan_to_num(expected, nan=top))


def test_a_sentinel_hides_only_pixels_that_have_it_in_every_channel(tmp_path):
    Image.fromarray(np.array([[[0, 0, 0], [255, 0, 0]]], np.uint8)).save(tmp_path / "a.bmp")
    np.testing.assert_array_equal(
        irtd.read(tmp_path / "a.bmp", missing=0), [[[np.nan] * 3, [255, 0, 0]]]
    )


def test_a_photograph_is_turned_upright(tmp_path):
    exif = Image.Exif()
    exif[274] = 6
    Image.new("RGB", (8, 4)).save(tmp_path / "a.jpg", exif=exif)
    assert irtd.read(tmp_path / "a.jpg").shape == (8, 4, 3)


def test_a_format_that_would_lose_depth_is_refused_before_the_fit(tmp_path):
    path = tmp_path / "a.png"
    Image.fromarray(np.full((3, 3), 999, np.uint16)).save(path)
    with pytest.raises(ValueError, match="cannot hold its depth"):
        check_format(tmp_path / "out.bmp", open_source(path, Options()), path)


def test_stacks_deep_ppm_and_truncated_pictures_are_refused(tmp_path):
    frame = Image.effect_noise((40, 40), 50)
    frame.save(tmp_path / "stack.tif", save_all=True, append_images=[frame])
    frame.save(tmp_path / "cut.png")
    (tmp_path / "cut.png").write_bytes((tmp_path / "cut.png").read_bytes()[:300])
    (tmp_path / "deep.ppm").write_bytes(b"P6 2 2 65535\n" + bytes(24))
    for name, message in {
        "stack.tif": "2 frames",
        "cut.png": "truncated",
        "deep.ppm": "8 bits",
    }.items():
        with pytest.raises(ValueError, match=message):
            irtd.read(tmp_path / name)
