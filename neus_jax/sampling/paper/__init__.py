"""NEUS as Vani, Weare and Dinner set it out: flux lists, and weights from `zG = z`."""
