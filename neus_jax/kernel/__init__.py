"""A molecule's whole frame as one compiled kernel, with a walker in each vector lane or GPU thread."""
