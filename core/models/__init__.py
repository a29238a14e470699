"""The models. Each turns a study's record into draws of its sites' future rates."""
