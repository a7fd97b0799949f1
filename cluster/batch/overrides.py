"""Environment variables with which the queue's commands would not do what the job script says.

sbatch ranks its variables above a script's directives. Those that contradict the script are
withheld from it. The others stay, as sites give a default account or partition that way.
"""

import os
import re

_NEVER_PASSED = (
    # Filters and prompts, which could hide a job or keep it alive.
    "SQUEUE_.*|SCANCEL_.*"
    # A submission has to make one job, read the directives, print the id and return.
    "|SBATCH_ARRAY_INX|SBATCH_WAIT|PBS_DPREFIX|BSUB_QUIET.*|BSUB_STDERR"
)
_MEMORY = "--mem --mem-per-cpu --mem-per-gpu"
# The options that decide the same as SBATCH_SOME_NAME, besides --some-name.
_OPTIONS = {
    "ACCOUNT": "-A",
    "BURST_BUFFER": "--bb",
    "CLUSTERS": "-M --cluster",
    "CONSTRAINT": "-C",
    "CORE_SPEC": "-S",
    "CPU_FREQ_REQ": "--cpu-freq",
    "DISTRIBUTION": "-m",
    "ERROR": "-e -o --output",
    "EXCLUSIVE": "-s --oversubscribe",
    "GPUS": "-G",
    "INPUT": "-i",
    "JOB_NAME": "-J",
    "MEM_PER_CPU": _MEMORY,
    "MEM_PER_GPU": _MEMORY,
    "MEM_PER_NODE": _MEMORY,
    "NO_KILL": "-k",
    "NO_REQUEUE": "--requeue",
    "OUTPUT": "-o",
    "OVERCOMMIT": "-O",
    "PARTITION": "-p",
    "QOS": "-q",
    "REQ_SWITCH": "--switches",
    "REQUEUE": "--no-requeue",
    "TIMELIMIT": "-t --time",
    "WAIT4SWITCH": "--switches",
}


def withheld(header: str) -> list[str]:
    """The variables to hide from the queue's commands, for jobs with this header of directives."""
    directives = "".join(re.findall(r"(?m)^#SBATCH(\s.*)", header))
    options_given = set(re.findall(r"\s(--[\w-]+|-\w)", directives))
    overruled = {name for name, options in _sbatch_variables().items() if options & options_given}
    return [name for name in os.environ if name in overruled or re.fullmatch(_NEVER_PASSED, name)]


def inherited(header: str) -> dict[str, str]:
    """The variables that sbatch will add to this header of directives."""
    names = sorted(_sbatch_variables().keys() - withheld(header))
    return {name: os.environ[name] for name in names}


def _sbatch_variables() -> dict[str, set[str]]:
    """The variables that are set and that sbatch reads, with the options that decide the same."""
    variables = {}
    for name in os.environ:
        if name.startswith("SBATCH_") or name in ("SLURM_CLUSTERS", "SLURM_HINT"):
            _prefix, _, setting = name.partition("_")
            long_option = "--" + setting.lower().replace("_", "-")
            variables[name] = {long_option, *_OPTIONS.get(setting, "").split()}
    return variables
