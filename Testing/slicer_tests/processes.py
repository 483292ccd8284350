from pathlib import Path


def python_of(worker):
    """The id of the process that the launcher has started."""
    launcher = worker.process_id()
    (child,) = Path(f"/proc/{launcher}/task/{launcher}/children").read_text().split()
    return int(child)


def ends(host, process):
    for _ in range(100):
        try:
            if "zombie" in Path(f"/proc/{process}/status").read_text():
                return True
        except OSError:
            return True
        host.idle()
    return False
