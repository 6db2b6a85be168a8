"""Runs the examples of one page of the manual, in order, in the current folder.

- A `yaml` block whose first line is `# NAME.yaml` is written to that file. One with `dimension:` must be a valid case.
- The `python` blocks run as one program.
- In a `console` block each line after `$ ` is a command. It must succeed, unless the output shown is an error
  message: then it must print that. A block without prompts is all commands.
"""

import re
import sys
from pathlib import Path

from driftcell import Case
from support import execute

BLOCK = re.compile(r"^( *)```(\w*)[^\n]*\n(.*?)^\1```", re.MULTILINE | re.DOTALL)


def examples(page):
    """The language, first line and text of each block that is run."""
    text = page.read_text(encoding="utf-8")
    for block in BLOCK.finditer(text):
        if block[2] in ("yaml", "python", "console"):
            yield block[2], text.count("\n", 0, block.start(3)) + 1, re.sub(f"(?m)^{block[1]}", "", block[3])


def run_yaml(text):
    named = re.match(r"# (\S+\.yaml)\s*\n", text)
    path = Path(named[1] if named else "unnamed.yaml")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    if re.search(r"(?m)^dimension:", text):
        Case.from_file(path)


def run_console(text):
    steps = [step.partition("\n")[::2] for step in re.split(r"(?m)^\$ ", text.replace("\\\n", " "))[1:]]
    for line, shown in steps or [(text, "")]:
        done = execute(["bash", "-e", "-o", "pipefail", "-c", line])
        if shown.startswith("driftcell: error:"):
            assert done.returncode and shown.split() == done.stderr.split(), f"$ {line}\n{done.stderr}"
        else:
            assert done.returncode == 0, f"$ {line}\n{done.stderr}"


def main(page):
    names = {"__name__": "__main__"}
    for language, line, text in examples(page):
        print(f"{page.name}, line {line}", file=sys.stderr, flush=True)
        if language == "python":
            exec(compile("\n" * (line - 1) + text, page, "exec"), names)
        else:
            (run_yaml if language == "yaml" else run_console)(text)


if __name__ == "__main__":
    main(Path(sys.argv.pop()))
