# shellcheck shell=bash
# How jobs run. Any program that speaks Kaldi's protocol will do:  $cmd [options] JOB=1:N log command
#
#   run.py                     this machine, in warm workers
#   run.py --max-jobs-run 4    this machine, a new process for each job
#   workers.py slurm --mem 2G  workers that last for the whole run, set in conf/cluster.conf; also sge, pbs and lsf
#   slurm.py --mem 2G          Slurm, a job array for each step, with the same settings
#   queue.pl -q all.q          your site's own script, if it is on PATH

export KIKITORI_CMD="${KIKITORI_CMD:-run.py}"
