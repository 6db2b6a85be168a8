"""Formulas as graphs: parsing, evaluation, derivatives and interval bounds."""
