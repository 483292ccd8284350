"""The double atlas of Gori 2018."""
