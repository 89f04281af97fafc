"""The GPUs that each process of a run asks JAX for."""

import jax
import pytest

from neus_jax.engine.hosts import join_hosts

SRUN = {"SLURM_STEP_NODELIST": "localhost", "SLURM_LOCALID": "1"}
MPIRUN = {"PMI_SIZE": "4", "PMI_RANK": "3", "MPI_LOCALRANKID": "1"}


@pytest.mark.parametrize(
    ("environment", "gpus"),
    [
        (SRUN | {"SLURM_GPUS_PER_TASK": "1", "CUDA_VISIBLE_DEVICES": "0"}, [0]),
        (SRUN | {"ROCR_VISIBLE_DEVICES": "5"}, [0]),
        (SRUN | {"SLURM_GPUS_PER_TASK": "a100:2", "CUDA_VISIBLE_DEVICES": "2,3"}, [0, 1]),
        (SRUN | {"SLURM_GPUS_PER_TASK": "2", "CUDA_VISIBLE_DEVICES": "0,1,2,3"}, [2, 3]),
        (SRUN | {"CUDA_VISIBLE_DEVICES": "0,1,2,3"}, [1]),
        (SRUN | {"CUDA_VISIBLE_DEVICES": "0,1", "JAX_LOCAL_DEVICE_IDS": "0"}, None),
        (MPIRUN | {"CUDA_VISIBLE_DEVICES": "GPU-8932f937"}, [0]),
        (MPIRUN, [1]),
        ({"CUDA_VISIBLE_DEVICES": "0,1"}, None),
    ],
)
def test_a_process_asks_only_for_gpus_that_it_can_see(monkeypatch, environment, gpus):
    asked = []
    jax.devices()  # before the variables are set
    monkeypatch.setattr("os.environ", environment)
    monkeypatch.setattr(jax.distributed, "initialize", lambda *arguments: asked.append(arguments[3]))
    join_hosts(None, None, None)
    assert asked == [gpus]
