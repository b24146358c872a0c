"""Commands in processes of their own, alone or as ranks."""

import contextlib
import os
import socket
import subprocess
import sys
import time

import torch.distributed as dist


@contextlib.contextmanager
def started(module, *arguments, folder, environment=None):
    command = [sys.executable, "-m", f"thiruwb_torch.cli.{module}", *map(str, arguments)]
    variables = {**os.environ, "OMP_NUM_THREADS": "1", **(environment or {})}
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, cwd=folder, env=variables, **options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextlib.contextmanager
def started_ranks(module, *arguments, folder, ranks=2):
    """What torchrun does, except that its store would listen on every interface and this one only on loopback."""
    listener = socket.create_server(("127.0.0.1", 0))
    port = listener.getsockname()[1]
    store = dist.TCPStore("127.0.0.1", port, is_master=True, wait_for_workers=False, master_listen_fd=listener.detach())
    shared = {
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(port),
        "WORLD_SIZE": str(ranks),
        "LOCAL_WORLD_SIZE": str(ranks),
        "GROUP_RANK": "0",
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
        "TORCHELASTIC_USE_AGENT_STORE": "True",
        "TORCHELASTIC_RESTART_COUNT": "0",
        "TORCHELASTIC_RUN_ID": "test",
    }
    with contextlib.ExitStack() as stack:
        environments = [{**shared, "RANK": str(rank), "LOCAL_RANK": str(rank)} for rank in range(ranks)]
        yield [stack.enter_context(started(module, *arguments, folder=folder, environment=e)) for e in environments]
    del store


def finish(process):
    output = process.communicate(timeout=200)[0]
    return process.returncode, output


def wait_for(path, process):
    deadline = time.monotonic() + 200
    while not path.exists():
        assert process.poll() is None, process.stdout.read()
        assert time.monotonic() < deadline
        time.sleep(0.02)
