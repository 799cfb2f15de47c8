"""Run the command in a process of its own that is forked with JAX imported, which is most of a short run's time."""

import multiprocessing
import os
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["jax", "optax", "typer", "rich.console", "jaxpricer.pricing.price"])


def _main(arguments, environment, working_folder, streams):
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(working_folder)
    for descriptor, path in enumerate(streams, start=1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), descriptor)
    sys.argv = ["jaxpricer", *arguments]
    runpy.run_module("jaxpricer", run_name="__main__")


def run(arguments, cwd=None):
    with tempfile.TemporaryDirectory() as folder:
        streams = Path(folder, "stdout"), Path(folder, "stderr")
        process = _CONTEXT.Process(target=_main, args=(arguments, dict(os.environ), cwd or os.getcwd(), streams))
        process.start()
        process.join(600)
        process.kill()
        return subprocess.CompletedProcess(arguments, process.exitcode, *(path.read_text() for path in streams))
