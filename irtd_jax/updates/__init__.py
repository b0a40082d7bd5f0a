"""The parts of an iteration: one idea each, as pure functions that can be imported alone."""
