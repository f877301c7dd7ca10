"""The objective J, its derivatives, and the record of a scored costate."""
