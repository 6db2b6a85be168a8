"""Runs the examples of one page of the manual, in order, in the current folder.

- A `yaml` block whose first line is `# NAME.yaml` is written to that file. One with `dimension:` must be a valid case.
- The `python` blocks run as one program. A `text` block right after one is what it prints.
- In a `console` block each line after `$ ` is a command. It must succeed, unless the output shown is an error
  message. It must print what is shown, where `...` stands for lines that are left out. A block without prompts is
  all commands.
"""

import io
import re
import sys
from contextlib import redirect_stdout
from pathlib import Path

from driftcell import Case
from support import execute

BLOCK = re.compile(r"^( *)```(\w*)[^\n]*\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
OUTPUT = re.compile(r"\s*```text\n(.*?)```", re.DOTALL)


def examples(page):
    """The language, first line and text of each block that is run, and the output that follows it."""
    text = page.read_text(encoding="utf-8")
    for block in BLOCK.finditer(text):
        if block[2] in ("yaml", "python", "console"):
            shown = OUTPUT.match(text, block.end())
            line = text.count("\n", 0, block.start(3)) + 1
            yield block[2], line, re.sub(f"(?m)^{block[1]}", "", block[3]), shown and shown[1]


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
            assert_shows(shown, done.stdout)


def assert_shows(shown, printed):
    for part in shown.split("..."):
        assert " ".join(part.split()) in " ".join(printed.split()), f"{part}\nis not in\n{printed}"


def main(page):
    names = {"__name__": "__main__"}
    for language, line, text, shown in examples(page):
        print(f"{page.name}, line {line}", file=sys.stderr, flush=True)
        if language == "python":
            with redirect_stdout(io.StringIO()) as printed:
                exec(compile("\n" * (line - 1) + text, page, "exec"), names)
            assert_shows(shown or "", printed.getvalue())
        else:
            (run_yaml if language == "yaml" else run_console)(text)


if __name__ == "__main__":
    main(Path(sys.argv.pop()))
