"""The model for statistics of named outputs and for integers: sequential quadratic programming on samples."""
