"""Print what two processes of one JAX cluster find. Run it in a network namespace of its own.

JAX's libraries listen on more than they are told to, so it starts nothing where there is any
interface but loopback.
"""

import fcntl
import json
import socket
import struct
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

ADDRESS = "127.0.0.1:7654"  # always free, in a namespace that is new
SECONDS = 300
SET_FLAGS, UP = 0x8914, 1  # of a Linux network interface


def require_loopback_alone():
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        sys.exit("There is a network beside loopback.")


def bring_up_loopback():
    with socket.socket() as control:
        fcntl.ioctl(control, SET_FLAGS, struct.pack("16sH22x", b"lo", UP))
    socket.sethostname("localhost")  # Gloo takes its address from the host's name.


def member(number):
    import jax

    jax.distributed.initialize(
        ADDRESS,
        num_processes=2,
        process_id=number,
        cluster_detection_method="deactivate",
        coordinator_bind_address=ADDRESS,
        initialization_timeout=120,
    )
    from .shared_out import results

    assert (jax.device_count(), jax.local_device_count()) == (2, 1)
    print(json.dumps(results(tuple(jax.devices()), diffusion=False)))
    jax.distributed.shutdown()


def both():
    commands = [[sys.executable, "-m", "tests.backend.two_processes", number] for number in "01"]
    processes = [subprocess.Popen(command, stdout=subprocess.PIPE) for command in commands]
    try:
        # At the same time, or one would block on a full pipe while the other waits for it.
        with ThreadPoolExecutor(2) as pool:
            outputs = list(pool.map(lambda p: p.communicate(timeout=SECONDS)[0], processes))
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0]
    print(json.dumps([json.loads(output.splitlines()[-1]) for output in outputs]))


if __name__ == "__main__":
    require_loopback_alone()
    match sys.argv[1:]:
        case ["probe"]:
            bring_up_loopback()
        case ["both"]:
            bring_up_loopback()
            both()
        case [number]:
            member(int(number))
