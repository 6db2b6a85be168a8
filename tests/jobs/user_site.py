"""A user who submits the templates."""

import json
import shlex
import shutil

from store.runs import ENDLESS_CORRECTORS, case_file, checkpoint, uninterrupted
from support import COMMAND, ROOT, is_open_mpi, launcher, relative_error

SRUN = "srun --mpi=pmix" if is_open_mpi() else "srun --mpi=pmi2"
SMALL = ["--nodes=1", "--ntasks=2"]


def agrees(report, push=1):
    return relative_error(report["effective_diffusion"], uninterrupted(push=push).effective_diffusion) < 1e-7


class Site:
    """A user's copy of jobs/, with its settings filled in."""

    def __init__(self, slurm, folder):
        self.slurm, self.folder, self.jobs = slurm, folder, folder / "my jobs"
        shutil.copytree(ROOT / "jobs", self.jobs)
        self.case, self.output = case_file(folder), folder / "my results"
        self.set(f"DRIFTCELL={shlex.quote(COMMAND)}; PARTITION=cells")
        if not is_open_mpi():  # for which the template is written
            self.set(f"LAUNCHER=({SRUN})")

    def set(self, line):
        with (self.jobs / "site.sh").open("a") as file:
            print(line, file=file)

    def program(self, name, text):
        path = self.folder / name
        path.write_text(f"#!/bin/sh\n{text}\n")
        path.chmod(0o755)
        return shlex.quote(str(path))

    def use_launcher(self, name):
        """A "script" is like Intel's mpirun: it dies of a signal, and its ranks go on."""
        mpirun = shlex.join(launcher(2)[:-2])
        script = self.program("my mpirun", f'echo $$ >launcher.pid\n{mpirun} "$@"\nexit $?')
        self.set(f"LAUNCHER=({ {'srun': SRUN, 'mpirun': mpirun, 'script': script}[name] })")

    def submit(self, template, *words, options=SMALL, plain=False, variables=()):
        program = ["sbatch", "--parsable"] if plain else [self.jobs / "submit"]
        template = self.jobs / f"{template}.sbatch" if plain else template
        words = ["env", *variables, *program, *options, template, self.case, self.output, *words]
        return self.slurm.call(*words, cwd=self.folder).split()

    def submit_endless(self, template, *words, options=SMALL):
        """The correctors do not end until `release`."""
        (self.folder / "my options").write_text(ENDLESS_CORRECTORS.replace(" -", "\n-"))
        return self.submit(
            template, *words, "--no-estimate", "-options_file", self.folder / "my options", options=options
        )

    def release(self):
        (self.folder / "my options").write_text("")

    def log(self):
        return "".join(path.read_text() for path in sorted(self.folder.glob("slurm-*.out")))

    def wait_for(self, folder, name):
        self.slurm.wait(lambda: checkpoint(folder, name) or not self.slurm.call("squeue", "-h").strip())
        assert checkpoint(folder, name), self.log()

    def result(self, name=""):
        self.slurm.wait_until_idle()
        assert (self.output / name / "result.json").exists(), self.log()
        return json.loads((self.output / name / "result.json").read_text())
