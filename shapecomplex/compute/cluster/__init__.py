"""Work on a Dask cluster. This file imports nothing, so that the settings can use its names."""

LOCAL, SLURM = "local", "slurm"  # in place of a scheduler's address; the second as in slurm:4


def is_slurm(scheduler: str | None) -> bool:
    return (scheduler or "").startswith(f"{SLURM}:")
