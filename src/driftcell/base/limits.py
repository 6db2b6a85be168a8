"""How large a case may be. Each limit is far above real use, and keeps a damaged file from taking minutes."""

FILE_BYTES = 1_000_000
NESTING = 20  # lists and mappings inside one another
VALUES = 200_000  # keys and values, with aliases expanded
CHARACTERS = 1_000_000  # of all keys and values, with aliases expanded
FORMULA_LENGTH = 100_000
FORMULA_NESTING = 100  # parentheses, signs and powers inside one another
OPERATIONS = 100_000  # distinct subexpressions of all formulas, with parameters substituted
FUNCTION_NESTING = 200  # functions inside one another, with parameters substituted
WAVES = 100_000  # of one sine or one staircase, across the cell or the period
