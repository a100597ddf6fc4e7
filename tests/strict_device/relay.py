"""Run single tests in a second pytest process, which has a strict device, and bring back reports.

A device can be neither added to a process that has imported torch nor removed from it. The second
process loads this module as a plugin, and lives until the first one ends.
"""

import os
import subprocess
import sys
import tempfile
from multiprocessing.connection import Connection, Pipe

import pytest


class Relay:
    """The first process's end. `files` are the test files that it may ask about."""

    def __init__(self, config, device, files):
        self.config = config
        self.started = False
        self.output = tempfile.TemporaryFile("w+")  # noqa: SIM115
        self.connection, theirs = Pipe()
        options = ["-q", "-p", __name__, "-p", "no:cacheprovider", f"--relay={theirs.fileno()}"]
        options += [f"--tb={config.getoption('tbstyle')}"]
        options += [f"-W{rule}" for rule in config.getoption("pythonwarnings") or ()]
        with theirs:
            self.process = subprocess.Popen(
                [sys.executable, "-m", "pytest", *options, *files],
                cwd=config.rootpath,
                env=os.environ | {"STRICT_DEVICE": device},
                pass_fds=[theirs.fileno()],
                stdout=self.output,
                stderr=subprocess.STDOUT,
            )

    def run(self, item):
        """The reports of the test's setup, call and teardown, or of the process's death."""
        try:
            self.connection.send(_address(item))
            reports = self.connection.recv()
        except (EOFError, ConnectionError):
            code = self.process.wait()
            self.output.seek(0)
            story = f"The strict device's process ended with code {code}:\n{self.output.read()}"
            return [pytest.TestReport(item.nodeid, item.location, {}, "failed", story, "call")]
        self.started = True
        load = self.config.hook.pytest_report_from_serializable
        return [load(config=self.config, data=data | {"nodeid": item.nodeid}) for data in reports]

    @property
    def crashed(self):
        """Whether it has died after a good start, so that starting another makes sense."""
        return self.started and self.process.poll() is not None

    def close(self):
        self.connection.close()
        self.process.wait()
        self.output.close()


def _address(item):
    """Unlike the node id, this does not change under xdist."""
    return item.parent.nodeid, item.name


def pytest_addoption(parser):
    parser.addoption("--relay", type=int, help="the file descriptor on which tests are asked for")


class _Reports(list):
    def pytest_runtest_logreport(self, report):
        self.append(report)


@pytest.hookimpl(tryfirst=True)
def pytest_runtestloop(session):
    config, reports = session.config, _Reports()
    config.pluginmanager.register(reports, "relayed reports")
    items = {_address(item): item for item in session.items}
    with Connection(config.getoption("relay")) as connection:
        while True:
            try:
                item = items[connection.recv()]
            except EOFError:
                return True
            # The next test is not known yet, so a file's fixtures last until another file's turn.
            session._setupstate.teardown_exact(item)
            config.hook.pytest_runtest_protocol(item=item, nextitem=item.parent)
            dump = config.hook.pytest_report_to_serializable
            connection.send([dump(config=config, report=report) for report in reports])
            reports.clear()
