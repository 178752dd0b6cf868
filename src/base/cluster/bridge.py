"""Carries frames between the driver and one glmfit process on each Dask worker. mod.rs describes the exchange.

The driver runs this with `python -c`, so `Host` travels to the workers by value, and they need no module of glmfit's.
"""

import asyncio
import contextlib
import json
import os
import shutil
import struct
import subprocess
import sys
import sysconfig
import tempfile
import threading
import time
from collections.abc import Awaitable
from concurrent.futures import ThreadPoolExecutor
from typing import IO, Any

# As in wire.rs.
START, ENTRY, SUM, WAITING, PROGRESS, FAILURE, DISCARD = range(7)
HEADER = "<BIQ"

#: A partition whose process or worker is lost so many times is probably what kills them.
MOST_STARTS = 4
#: Seconds: between looks at whether a worker still exists; for a dead one's replacement, before another takes its
#: partition; for a process to greet; and for everything to close.
POLL = 0.5
REPLACEMENT = 10.0
GREETING = 20.0
CLOSING = 10.0


def read_frame(pipe: IO[bytes]) -> tuple[int, bytes] | None:
    header = pipe.read(struct.calcsize(HEADER))
    if len(header) < struct.calcsize(HEADER):
        return None
    kind, _, length = struct.unpack(HEADER, header)
    payload = pipe.read(length)
    return (kind, payload) if len(payload) == length else None


def write_frame(pipe: IO[bytes], kind: int, payload: bytes, partition: int = 0) -> None:
    """A pipe that is closed shows at its other end, where the frames stop."""
    with contextlib.suppress(OSError, ValueError):
        pipe.write(struct.pack(HEADER, kind, partition, len(payload)))
        pipe.write(payload)
        pipe.flush()


class Refusal(Exception):
    """What ends the run: its cause and its remedy."""


class Lost(Exception):
    """A partition's process or its worker is gone."""


class Host:
    """A Dask actor that owns one partition's process. The process ends when its pipe closes, however that happens."""

    def __init__(self, job: dict[str, Any], index: int, count: int) -> None:
        from distributed import get_worker

        worker = get_worker()
        self.job = job
        self.seat = {"index": index, "count": count, "threads": worker.state.nthreads,
                     "memory": worker.memory_manager.memory_limit or None}
        self.process: subprocess.Popen[bytes] | None = None
        self.thread = ThreadPoolExecutor(1)

    def executable(self) -> str | None:
        own = shutil.which(self.job["executable"])
        if "local" in self.job["address"]:
            return own
        return shutil.which("glmfit", path=sysconfig.get_path("scripts")) or shutil.which("glmfit") or own

    def start_now(self) -> str | None:
        executable = self.executable()
        if executable is None:
            return "has no glmfit on its PATH"
        try:
            self.process = subprocess.Popen([executable, "--partition"], stdin=subprocess.PIPE, stdout=subprocess.PIPE,
                                            stderr=subprocess.DEVNULL)
        except OSError as error:
            return f"cannot run {executable}: {error.strerror}"
        assert self.process.stdin and self.process.stdout
        timer = threading.Timer(GREETING, self.process.kill)
        timer.start()
        greeting = self.process.stdout.readline(200).decode(errors="replace").strip()
        timer.cancel()
        if greeting != self.job["greeting"]:
            named = f", {greeting}," if greeting.startswith("glmfit ") and greeting.isprintable() else ""
            return f"has another version of glmfit{named} in {executable}"
        write_frame(self.process.stdin, START, json.dumps(self.seat).encode())
        return None

    def step_now(self, entry: bytes | None) -> tuple[int, bytes] | None:
        assert self.process and self.process.stdin and self.process.stdout
        if entry is not None:
            write_frame(self.process.stdin, ENTRY, entry)
        return read_frame(self.process.stdout)

    async def start(self) -> str | None:
        """Starts the process, or says what is wrong with this worker."""
        return await asyncio.get_running_loop().run_in_executor(self.thread, self.start_now)

    async def step(self, entry: bytes | None) -> tuple[int, bytes] | None:
        """Hands over an entry of the log, and returns the process's next frame, which comes within a heartbeat."""
        return await asyncio.get_running_loop().run_in_executor(self.thread, self.step_now, entry)

    async def stop(self) -> None:
        self.__del__()

    def __del__(self) -> None:
        if self.process:
            self.process.kill()
            self.process.wait()


class Log:
    """Every entry so far, in a temporary file."""

    def __init__(self) -> None:
        self.file = tempfile.TemporaryFile()
        self.ends = [0]
        self.grown = asyncio.Event()

    def append(self, entry: bytes) -> None:
        self.file.seek(self.ends[-1])
        self.ends.append(self.ends[-1] + self.file.write(entry))
        self.grown.set()

    async def entry(self, number: int) -> bytes:
        while len(self.ends) <= number + 1:
            self.grown.clear()
            await self.grown.wait()
        self.file.seek(self.ends[number])
        return self.file.read(self.ends[number + 1] - self.ends[number])


class Bridge:
    def __init__(self, job: dict[str, Any], out: IO[bytes]) -> None:
        self.job = job
        self.out = out
        self.writer = ThreadPoolExecutor(1)
        self.log = Log()
        self.client: Any = None
        #: Dask's own timeout for a connection, in seconds.
        self.patience = 0.0
        #: By partition, its worker, and its actor with the future that keeps that alive.
        self.seats: dict[int, str] = {}
        self.hosts: dict[int, tuple[Any, Any]] = {}

    def send(self, kind: int, payload: bytes, partition: int = 0) -> None:
        self.writer.submit(write_frame, self.out, kind, payload, partition)

    async def workers(self) -> list[str]:
        try:
            return sorted(await asyncio.wait_for(self.client.nthreads(), self.patience))
        except Exception as error:
            raise Refusal("the Dask scheduler no longer answers", "check that it runs, and try again") from error

    async def watched(self, work: Awaitable[Any], worker: str) -> Any:
        """The result of work on a worker, unless that is lost or falls silent."""
        task = asyncio.ensure_future(work)
        deadline = time.monotonic() + GREETING + 4 * self.patience
        try:
            while not (await asyncio.wait([task], timeout=POLL))[0]:
                if worker not in await self.workers() or time.monotonic() > deadline:
                    raise Lost("its worker stopped answering")
            if task.cancelled() or task.exception():
                raise Lost("Dask cancelled it" if task.cancelled() else repr(task.exception()))
            return task.result()
        finally:
            task.cancel()

    async def call(self, index: int, method: str, *arguments: Any) -> Any:
        async def called() -> Any:
            return await getattr(self.hosts[index][0], method)(*arguments)

        return await self.watched(called(), self.seats[index])

    async def free_worker(self, index: int) -> str:
        """A worker without a partition, as a dead one's replacement is; or in a while, the one with the fewest."""
        self.seats.pop(index, None)
        started = time.monotonic()
        while True:
            workers = await self.workers()
            taken = list(self.seats.values())
            waited = time.monotonic() - started
            if workers and (waited > REPLACEMENT or not set(workers) <= set(taken)):
                return min(workers, key=taken.count)
            if waited > REPLACEMENT + 2 * self.patience:
                raise Refusal("the Dask cluster has no workers left", "look in their logs for why they ended")
            await asyncio.sleep(POLL)

    async def start(self, index: int, count: int) -> None:
        worker = self.seats[index] = await self.free_worker(index)
        future = self.client.submit(Host, self.job, index, count, actor=True, workers=[worker], pure=False)
        self.hosts[index] = (await self.watched(future.result(), worker), future)
        fault = await self.call(index, "start")
        if fault:
            raise Refusal(f"the worker {worker} {fault}", f"install {self.job['greeting']} on every worker")

    async def serve(self, index: int, count: int) -> None:
        """Runs a partition for as long as the driver needs it. A new process is taken through the log again."""
        delivered = 0
        for _ in range(MOST_STARTS):
            try:
                await self.start(index, count)
                number = 0
                entry = None
                while frame := await self.call(index, "step", entry):
                    kind, payload = frame
                    entry = None
                    if kind == FAILURE:
                        self.send(kind, f"on the worker {self.seats[index]}: ".encode() + payload)
                        return
                    if kind == PROGRESS or (kind == SUM and number >= delivered):
                        self.send(kind, payload, index)
                    if kind != PROGRESS:
                        delivered = max(delivered, number + 1)
                        entry = await self.log.entry(number)
                        number += 1
                raise Lost("its process ended")
            except Lost as lost:
                cause = f"part {index + 1} of the data was lost {MOST_STARTS} times; the last time, {lost}"
                self.hosts.pop(index, None)
                await asyncio.sleep(POLL)
        raise Refusal(cause, "look in the workers' logs; if they run out of memory, lower --memory")

    async def connect(self, stack: contextlib.AsyncExitStack) -> int:
        """Returns the number of workers."""
        try:
            import dask
            import distributed
        except ImportError as error:
            cause = f"--dask needs Dask, which {sys.executable} cannot import: {error}"
            remedy = 'run pip install "dask[distributed]", or name another Python in GLMFIT_PYTHON'
            raise Refusal(cause, remedy) from error
        self.patience = dask.utils.parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
        address = self.job["address"].get("scheduler")
        try:
            if address is None:
                dask.config.set({f"distributed.{node}.http.routes": [] for node in ("scheduler", "worker")})
                count = self.job["address"]["local"]
                address = await stack.enter_async_context(distributed.LocalCluster(
                    n_workers=count, threads_per_worker=max(1, dask.system.CPU_COUNT // count), host="127.0.0.1",
                    dashboard_address="127.0.0.1:0", scheduler_kwargs={"dashboard": False}, asynchronous=True,
                    local_directory=stack.enter_context(tempfile.TemporaryDirectory(prefix="glmfit-"))))
            self.client = await stack.enter_async_context(distributed.Client(address, asynchronous=True))
        except Exception as error:
            what = f"reach the Dask scheduler {address}" if "scheduler" in self.job["address"] else "start Dask"
            remedy = "check the address, that the scheduler runs, and Dask's configuration"
            raise Refusal(f"cannot {what}: {error}", remedy) from error
        deadline = time.monotonic() + 2 * self.patience
        while not (workers := await self.workers()):
            if time.monotonic() > deadline:
                raise Refusal(f"the Dask scheduler {address} has no workers", "start some with `dask worker`")
            await asyncio.sleep(POLL)
        return len(workers)

    async def run(self, stack: contextlib.AsyncExitStack) -> None:
        try:
            count = await self.connect(stack)
            self.send(START, str(count).encode())
            await asyncio.gather(*(self.serve(index, count) for index in range(count)))
        except Refusal as refusal:
            self.send(FAILURE, "\n  help: ".join(refusal.args).encode())
        except Exception as error:
            self.send(FAILURE, f"Dask has failed: {error!r}\n  help: look in the scheduler's log".encode())

    async def close(self, stack: contextlib.AsyncExitStack) -> None:
        await asyncio.gather(*(self.call(index, "stop") for index in self.hosts), return_exceptions=True)
        await stack.aclose()


async def main() -> None:
    # Whatever Dask or its workers print must not get among the frames, nor may they read any.
    frames = os.fdopen(os.dup(0), "rb")
    out = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    first = read_frame(frames)
    if first is None:
        return
    bridge = Bridge(json.loads(first[1]), out)
    stack = contextlib.AsyncExitStack()
    running = asyncio.ensure_future(bridge.run(stack))
    drafts = []
    reader = ThreadPoolExecutor(1)
    while frame := await asyncio.get_running_loop().run_in_executor(reader, read_frame, frames):
        if frame[0] == ENTRY:
            bridge.log.append(frame[1])
        else:
            drafts.append(frame[1])
    # The driver has ended, or is done.
    running.cancel()
    await asyncio.wait([asyncio.ensure_future(bridge.close(stack))], timeout=CLOSING)
    for draft in drafts:
        shutil.rmtree(draft, ignore_errors=True)
    # Any local worker that is still there ends when it sees its parent gone.
    os._exit(0)


if __name__ == "__main__":
    asyncio.run(main())
