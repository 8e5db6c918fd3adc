import gc
import os
import signal
import subprocess
import tempfile
import textwrap
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from copes.tools import PythonSandbox
from copes.tools.protocol import ToolError
from copes.tools.python import isolation_status
from tests.support.sandboxes import (
    CLOSE_RANGE,
    LANDLOCK,
    call_number,
    descendants,
    is_gone,
    need_namespaces,
    refusing,
    start_client,
    start_servers_with,
    wait_until,
)


@pytest.fixture
def scratch_root(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr(tempfile, "tempdir", None)
    return tmp_path


def test_calls_leave_no_process_descriptor_or_file(scratch_root):
    gc.collect()
    before, descriptors = descendants(), psutil.Process().num_fds()
    with PythonSandbox(timeout=0.2) as sandbox:
        (server,) = descendants() - before
        sandbox.run("1")
        for code in ("open('f', 'w')", "1 / 0", "while True: pass", "import os; os.abort()"):
            sandbox.run(code)
            assert server.children() == []
    gc.collect()
    assert descendants() == before
    assert psutil.Process().num_fds() == descriptors
    assert list(scratch_root.iterdir()) == []


def test_a_killed_client_leaves_nothing(scratch_root):
    script = "s = PythonSandbox(timeout=60); print(flush=True); s.run('while True: pass')"
    with start_client(script) as client:
        client.stdout.readline()
        wait_until(lambda: len(descendants(client.pid)) == 2)
        family = descendants(client.pid)
        client.kill()
    wait_until(lambda: all(map(is_gone, family)))
    assert list(scratch_root.iterdir()) == []


def test_ctrl_c_reaches_only_the_client():
    script = """
        sandbox = PythonSandbox()
        print(flush=True)
        try:
            sandbox.run("import time; time.sleep(60)")
        except KeyboardInterrupt:
            print(sandbox.run("6 * 7").output)
    """
    with start_client(script, start_new_session=True) as client:
        client.stdout.readline()
        wait_until(lambda: len(descendants(client.pid)) == 2)
        family = descendants(client.pid)
        os.killpg(client.pid, signal.SIGINT)
        assert client.communicate(timeout=30) == ("42\n", "")
    assert not any(process.is_running() for process in family)


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_a_killed_server_is_replaced_and_the_program_is_not_blamed(scratch_root, number):
    before = descendants()
    with PythonSandbox() as sandbox, ThreadPoolExecutor(1) as pool:
        (server,) = descendants() - before
        running = pool.submit(sandbox.run, "import time; time.sleep(0.5); 'done'")
        (program,) = wait_until(server.children)
        server.send_signal(number)
        assert running.result().output == "done"
        assert is_gone(program)
    assert list(scratch_root.iterdir()) == []


def test_closing_ends_a_running_call_with_an_error():
    before = descendants()
    with ThreadPoolExecutor(1) as pool:
        with PythonSandbox() as sandbox:
            running = pool.submit(sandbox.run, "while True: pass")
            wait_until(lambda: len(descendants() - before) == 2)
        with pytest.raises(ToolError, match="closed"):
            running.result()
    assert descendants() == before


def test_without_landlock_or_namespaces_it_refuses_unless_told_by_name():
    script = refusing(LANDLOCK, call_number("unshare")) + (
        "from copes.tools.python import isolation_status\n"
        "print(isolation_status().isolated, isolation_status())\n"
        "print(PythonSandbox(allow_unisolated=True).run('6 * 7').output)"
    )
    output, warnings = start_client(script).communicate(timeout=60)
    refusal, answer = output.splitlines()
    assert refusal.startswith("False") and "Landlock" in refusal and "namespaces" in refusal
    assert "leaves only seccomp and resource limits" in refusal
    assert "python.allow_unisolated=true" in refusal
    assert answer == "42"
    assert "not isolated" in warnings


@pytest.mark.parametrize(
    ("refused", "error"), [((), "PermissionError"), ((LANDLOCK,), "FileNotFoundError")]
)
def test_it_needs_no_privileges(tmp_path, refused, error):
    if refused:
        need_namespaces()
    prefix = ["unshare", "--map-user=1000", "--map-group=1000"] if os.getuid() == 0 else []
    if subprocess.run(["env", *prefix, "true"], capture_output=True).returncode:
        pytest.skip("root cannot become an ordinary user here: there are no user namespaces")
    (tmp_path / "file").touch()
    script = f"""
        with PythonSandbox() as sandbox:
            print(sandbox.run("import os; os.getuid() > 0").output)
            print(sandbox.run("open('{tmp_path}/file')").output.splitlines()[-1].split(":")[0])
            shut = "import os; os.mkdir('shut', 0o300); open('shut/f', 'w'); os.getcwd()"
            print(__import__("os").path.exists(sandbox.run(shut).output.splitlines()[0]))
    """
    expected = (f"True\n{error}\nFalse\n", "")
    script = refusing(*refused) + textwrap.dedent(script)
    assert start_client(script, prefix).communicate(timeout=60) == expected


def test_it_runs_on_a_python_without_memfd_create(monkeypatch):
    monkeypatch.delattr(os, "memfd_create", raising=False)
    with PythonSandbox() as sandbox:
        assert sandbox.run("6 * 7").output == "42"


def test_mounts_among_the_packages_are_read_only_without_landlock(tmp_path):
    need_namespaces()
    inner = tmp_path / "site-packages" / "a driver"
    inner.mkdir(parents=True)
    script = refusing(LANDLOCK) + textwrap.dedent(f"""
        import subprocess, sys
        subprocess.run(["mount", "-t", "tmpfs", "-o", "nosuid,noexec", "x", "{inner}"], check=True)
        open("{inner}/file", "w").write("kept")
        sys.path.append("{inner.parent}")
        with PythonSandbox() as sandbox:
            print(sandbox.run("open('{inner}/file').read()").output)
            print(sandbox.run("open('{inner}/file', 'w')").output)
    """)
    output, _ = start_client(script, ["unshare", "-Urm"]).communicate(timeout=60)
    assert output.startswith("kept\n") and "Read-only file system" in output


def test_only_descriptors_that_may_be_open_are_closed(monkeypatch):
    """As on conda's Python, there is no close_range. Closing number 900 ends the process."""
    trap = textwrap.dedent(f"""
        import struct
        is_900 = struct.pack("IiQQ", 0, 4, 900, 0)
        context = ctypes.c_void_p(library.seccomp_init(0x7FFF0000))
        assert library.seccomp_rule_add_array(context, 0, {call_number("close")}, 1, is_900) == 0
        assert library.seccomp_load(context) == 0
    """)
    start_servers_with(refusing(CLOSE_RANGE) + trap, monkeypatch)
    with PythonSandbox() as sandbox:
        code = "import os; [n for n in range(1024) if os.path.exists(n)]"
        assert sandbox.run(code).output == "[0, 1, 2]"


def test_a_sandbox_that_cannot_run_a_program_is_an_error(monkeypatch, scratch_root):
    stall = "import os, time; os.register_at_fork(after_in_child=lambda: time.sleep(60))"
    with monkeypatch.context() as patch:
        start_servers_with(stall, patch)
        with pytest.raises(ToolError, match=r"cannot run print\(1\).*timed out"):
            PythonSandbox(timeout=0.1)
    start_servers_with("import builtins; del builtins.print", monkeypatch)
    isolation = isolation_status()
    assert not isolation.isolated and "NameError" in isolation.summary
    assert list(scratch_root.iterdir()) == []
