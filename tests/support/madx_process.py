"""A fresh MAD-X for each question, in a forked process: several times cheaper than a cpymad instance."""

import multiprocessing
import os
import warnings

from cpymad import libmadx


def _answer(results, task, arguments):
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    os.dup2(1, 2)
    libmadx.start()
    results.send(task(*arguments))


def in_fresh_madx(task, *arguments):
    """What `task` returns, which talks to `cpymad.libmadx`. None if MAD-X fails."""
    context = multiprocessing.get_context("fork" if hasattr(os, "fork") else "spawn")
    ours, theirs = context.Pipe(duplex=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # of forking with threads
        (process := context.Process(target=_answer, args=(theirs, task, arguments))).start()
    theirs.close()
    try:
        return ours.recv()
    except EOFError:
        return None
    finally:
        process.join()


def matrix_in(row):
    return [[row[f"re{i}{j}"] for j in "1234"] for i in "1234"]
