#!/bin/bash
#SBATCH --job-name=ltp-scaling
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --cpus-per-task=1
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=01:00:00
#
# Strong and weak scaling up to the job's tasks. Load your MPI and PETSc modules, run scripts/setup.sh once,
# and submit from the top of the checkout: sbatch scripts/scaling.slurm [options of scaling.py]
# --exclusive alone does not give a node's memory. For another plugin of `srun --mpi=list`, set SLURM_MPI_TYPE.
set -euo pipefail

launcher="srun --mpi=${SLURM_MPI_TYPE:-pmix} --cpu-bind=cores"
$launcher .venv/bin/ltp-hpc doctor # fails if the ranks run alone

ranks=()
for ((count = 1; count <= SLURM_NTASKS; count *= 2)); do ranks+=("$count"); done

.venv/bin/python scripts/scaling.py --launcher "$launcher --ntasks {ranks}" --ranks "${ranks[@]}" \
    --grid "${GRID:-216}" --weak-grid "${WEAK_GRID:-64}" --output "output/scaling-$SLURM_JOB_ID" "$@"
