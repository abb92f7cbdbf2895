import jax
import numpy as np
import pytest


@pytest.mark.exact
def test_xla_compiles_with_the_flags_that_this_run_asks_for(request, tmp_path):
    """XLA itself writes down each option that differs from its default."""
    options = {"xla_dump_to": str(tmp_path)}
    jax.jit(lambda x: 2 * x + 1, compiler_options=options)(np.ones(3, np.float32))
    (dump,) = tmp_path.glob("*.debug_options")
    changed = {line.split(":")[0] for line in dump.read_text().splitlines()}
    for_speed = {"xla_backend_optimization_level", "xla_cpu_use_fusion_emitters"}
    assert "xla_dump_to" in changed
    assert bool(changed & for_speed) != request.config.getoption("--default-xla-flags")
