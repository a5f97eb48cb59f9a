#!/bin/bash
#SBATCH --job-name=ltp-scaling
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --cpus-per-task=1
#SBATCH --exclusive
#SBATCH --time=01:00:00
#
# Strong and weak scaling up to the job's tasks. Load your MPI and PETSc modules, run scripts/setup.sh once,
# and submit from the top of the checkout: sbatch scripts/scaling.slurm
set -euo pipefail

ranks=()
for ((count = 1; count <= SLURM_NTASKS; count *= 2)); do ranks+=("$count"); done

.venv/bin/python scripts/scaling.py --launcher "srun --ntasks {ranks} --cpu-bind=cores" --ranks "${ranks[@]}" \
    --grid "${GRID:-216}" --weak-grid "${WEAK_GRID:-64}" --output "output/scaling-$SLURM_JOB_ID"
