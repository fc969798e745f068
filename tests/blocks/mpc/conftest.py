import pytest

from loopwright import blocks as b


@pytest.fixture(scope="session")
def loop(wired):
    """Closes a controller round a plant. Each further block feeds the controller's port of that name."""

    def build(mpc, plant, feedback="x", load=0.0, **sources):
        blocks = {"mpc": mpc, "load": b.Bias(load), "plant": plant}
        blocks |= {port: s if isinstance(s, b.Block) else b.Constant(s) for port, s in sources.items()}
        wires = [f"plant mpc.{port}" for port in feedback] + [f"{port} mpc.{port}" for port in sources]
        return wired(blocks, "mpc.u load plant", *wires, record_step=mpc.sample_time)

    return build
