"""From a data file and a spec to named coefficients."""
