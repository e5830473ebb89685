"""Start, or join, the processes of a run.

torchrun starts them on several machines, but cannot return a solution to a calling script. On one
machine, Lightning's launcher would open its store to the whole network, though the ranks unpickle
what they are sent, and would leave the others running when the first is killed.
"""

import atexit
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import timedelta
from tempfile import TemporaryDirectory
from typing import Any, ClassVar

import torch
import torch.distributed as dist

from fktorch.errors import InputError, TrainingError, check_count
from fktorch.processes import parallel
from fktorch.processes.signals import Signals, interactive

MAX_DEVICES = 256
_HOST = "127.0.0.1"
#: In the ranks that the first started: the port of its lifeline, and the folder of the store.
_PARENT = "FKTORCH_PARENT"
#: Seconds that the first rank, at its own exit, waits for the others.
_GRACE = 60


class _Family:
    """What this process has done about other ranks."""

    others: ClassVar[list[subprocess.Popen]] = []
    worked_alone = False
    #: The first rank's lifeline and the store's folder, which last until the process ends.
    held = ExitStack()


def join(devices: int | None, accelerator: str = "cpu") -> int:
    """Set up torch.distributed if need be, and return the number of processes on this machine.

    Under torchrun its settings hold. Otherwise this command is started `devices` − 1 more times.
    """
    devices = None if devices is None else check_count("devices", devices)
    if (devices or 1) > MAX_DEVICES:
        raise InputError(f"devices counts processes on this machine, at most {MAX_DEVICES}")
    gpus = accelerator == "cuda" and dist.is_nccl_available()
    backend = "cpu:gloo,cuda:nccl" if gpus else "gloo"
    local = int(os.environ.get("LOCAL_WORLD_SIZE", parallel.world_size()))
    if local == 1 and "LOCAL_WORLD_SIZE" not in os.environ:
        if devices is None or devices == 1:
            _Family.worked_alone = True
            return 1
        with Signals():
            _start_others(devices, backend)
        return devices
    if devices not in (None, local):
        raise InputError(f"devices is {devices}, but {local} processes run on this machine")
    if not dist.is_initialized() and int(os.environ["WORLD_SIZE"]) > 1:
        if _PARENT in os.environ:
            _join_parent(backend)
        else:
            _connect(backend)
        atexit.register(leave)
    return local


@contextmanager
def shared_threads(devices: int) -> Iterator[None]:
    """Divide torch's threads among the processes for a while, unless the user chose a number."""
    usual = torch.get_num_threads()
    if devices == 1 or "OMP_NUM_THREADS" in os.environ:
        yield
        return
    torch.set_num_threads(max(1, usual // devices))
    try:
        yield
    finally:
        torch.set_num_threads(usual)


@contextmanager
def abandoning() -> Iterator[None]:
    """For work with nothing to save: if it fails here, end the ranks that this one started."""
    try:
        yield
    except BaseException:
        for process in _Family.others:
            process.terminate()
        raise


def _connect(backend: str, **options: Any) -> None:
    """Start the process group, with socket threads that wait for their turn on a core.

    With every core busy, gloo's thread would displace the rank that holds a connection's lock, and
    then spin on that lock for a whole time slice. Threads inherit the policy of their creator.
    """
    with ExitStack() as stack:
        if sys.platform == "linux" and os.sched_getscheduler(0) == os.SCHED_OTHER:
            with suppress(OSError):
                os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
                stack.callback(os.sched_setscheduler, 0, os.SCHED_OTHER, os.sched_param(0))
        dist.init_process_group(backend, **options)


def _start_others(devices: int, backend: str) -> None:
    if interactive() or sys.argv[0] in ("", "-"):
        raise InputError("several devices need a script, which each process runs from its start")
    if _Family.worked_alone:
        raise InputError(
            "each process would run this script from its start, and so repeat its earlier solve; "
            "give `devices` to the first solve, or put that one in a script of its own"
        )
    # Left alone, gloo would listen on the network.
    for _, name in socket.if_nameindex():
        if name in ("lo", "lo0"):
            os.environ.setdefault("GLOO_SOCKET_IFNAME", name)
    # It accepts no one. However this process ends, the system breaks the connections that wait.
    lifeline = _Family.held.enter_context(socket.create_server((_HOST, 0), backlog=MAX_DEVICES))
    folder = _Family.held.enter_context(TemporaryDirectory(ignore_cleanup_errors=True))
    store, parent = _store(folder), f"{lifeline.getsockname()[1]} {folder}"
    shared = {"WORLD_SIZE": devices, "LOCAL_WORLD_SIZE": devices, _PARENT: parent}
    others: list[subprocess.Popen] = []
    try:
        for rank in range(1, devices):
            own = shared | {"RANK": rank, "LOCAL_RANK": rank}
            variables = os.environ | {name: str(value) for name, value in own.items()}
            command = [sys.executable, *sys.orig_argv[1:]]
            others.append(subprocess.Popen(command, env=variables, stdin=subprocess.DEVNULL))
        while store.add("joined", 0) < len(others):
            _check_running(others)
            time.sleep(0.02)
        store.set("all joined", "")
        _connect(backend, store=store, rank=0, world_size=devices)
    except BaseException:
        for process in others:
            process.kill()
            process.wait()
        _Family.held.close()
        raise
    _Family.others = others
    # Without this, a later Trainer of the user's own would start the script once more.
    os.environ["LOCAL_RANK"] = "0"
    atexit.register(leave)


def _store(folder: str) -> dist.Store:
    """A file, since torch's TCP store can keep to this machine only on Linux and macOS."""
    store = dist.FileStore(os.path.join(folder, "store"))
    store.set_timeout(timedelta(minutes=30))
    return store


def _check_running(others: list[subprocess.Popen]) -> None:
    for rank, process in enumerate(others, 1):
        code = process.poll()
        if code is None:
            continue
        for number in (signal.SIGTERM, signal.SIGINT):
            if code in (-number, 128 + number):
                raise SystemExit(128 + number)
        raise TrainingError(f"rank {rank} ended with code {code} before it joined the others")


def _join_parent(backend: str) -> None:
    port, _, folder = os.environ[_PARENT].partition(" ")

    def follow() -> None:
        with suppress(OSError), socket.create_connection((_HOST, int(port))) as lifeline:
            lifeline.settimeout(None)
            lifeline.recv(1)
        shutil.rmtree(folder, ignore_errors=True)
        os._exit(1)

    threading.Thread(target=follow, daemon=True).start()
    store = _store(folder)
    store.add("joined", 1)
    store.wait(["all joined"])
    rank, ranks = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    _connect(backend, store=store, rank=rank, world_size=ranks)


def _destroy_group() -> None:
    """Older torch can hang here: the group holds the GIL while it joins threads that need it.

    gloo's own handle lets the GIL go when it is freed, so that one is made the last to be dropped.
    """
    handles = []
    if torch.__version__ < "2.13" and dist.group.WORLD is not None:
        with suppress(RuntimeError):  # The script may have made a group without gloo since.
            handles.append(dist.group.WORLD._get_backend(torch.device("cpu")))
    dist.destroy_process_group()
    handles.clear()


def leave() -> None:
    """Closing the connections ends any rank that still waits for this one."""
    if dist.is_initialized():
        _destroy_group()
    for process in _Family.others:
        try:
            process.wait(_GRACE)
        except subprocess.TimeoutExpired:
            process.kill()
    _Family.held.close()
