"""A module per command, with `add_arguments(parser)` and `execute(arguments)`.

Only the module of the command in use is imported, and it imports PETSc only after `launch.start`.
"""

COMMANDS = {
    "run": "solve a cell problem",
    "check": "validate a case, and say which scheme would run and what it needs",
    "study": "show how the error falls as the mesh is refined",
    "sweep": "solve for several values of a parameter",
    "macro": "solve the homogenized problem, and the oscillating ones beside it",
    "plot": "draw the fields of a finished run",
    "export": "write the fields of a finished run for other programs",
    "init": "write a commented example case",
}
