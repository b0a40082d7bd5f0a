site_name: irtd-jax
site_description: Fill the gaps in series, tables and tensors, or find their Tucker decomposition
use_directory_urls: false  # so that the pages also open from the disk
hooks: [docs/reference.py]
exclude_docs: |
  reference.py
  __pycache__/

theme:
  name: material
  font: false  # no request to a font server
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [style.css]

nav:
  - Start: index.md
  - Fill gaps:
      - In a file: command-line.md
      - Tables and dates: tables.md
      - Other formats: files.md
      - In Python: filling.md
  - Decompose:
      - A first fit: python.md
      - Counts, links and complex data: kinds-of-data.md
      - Mixed units and outliers: uneven-noise.md
      - What you know about a mode: priors.md
      - Standard errors and intervals: uncertainty.md
      - New samples: new-samples.md
      - Spectra and concentrations: components.md
      - CP, with its rank found: cp.md
      - Counts that add: counts.md
      - PARAFAC2: parafac2.md
      - How many components to believe: survey.md
      - Coupled data: coupled.md
      - Linear measurements: measurements.md
      - What combines: combinations.md
      - From TensorLy, pyttb or MATLAB: coming-from.md
  - Build on it:
      - Write your own model: own-model.md
      - Inside JAX: jax.md
      - Many devices: devices.md
  - Methods and evidence:
      - The paper in the code: paper.md
      - How Auto works: auto.md
      - Reproducing the paper: reproduction.md
      - Real data: real-data.md
      - Speed and memory: speed.md
  - Look up:
      - API reference: reference.md
      - Glossary: glossary.md
      - Architecture: architecture.md

validation:
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 4}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: ["docs/reference.py:AsMarkdown"]
            docstring_options:
              {warnings: false, returns_multiple_items: false, returns_named_value: false}
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            line_length: 90
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_signature_annotations: true
            show_source: false
            show_bases: false
