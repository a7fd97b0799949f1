"""Debian's Grid Engine on the test hosts, with a cell of its own."""

import re
from pathlib import Path

PROGRAMS = ("sge_qmaster", "sge_execd", "qconf", "qsub", "qstat", "qdel")
PACKAGES = "gridengine-master gridengine-exec gridengine-client"
_SHARE, _TOOLS = Path("/usr/share/gridengine"), Path("/usr/lib/gridengine")


def start(hosts):
    """Jobs run in `all.q`, which has one slot a node."""
    root, submit = hosts.folder / "sge", hosts.submit
    common = root / "default" / "common"
    for folder in (common, root / "database", root / "qmaster" / "job_scripts", root / "execd"):
        folder.mkdir(parents=True)
    for name in ("bin", "lib", "util", "utilbin"):
        (root / name).symlink_to(f"/var/lib/gridengine/{name}")
    hosts.environment |= {"SGE_ROOT": str(root), "SGE_CELL": "default"}
    hosts.environment |= {"SGE_QMASTER_PORT": "6444", "SGE_EXECD_PORT": "6445"}

    def edited(text, path=root / "edited", **values):
        for key, value in values.items():
            text, count = re.subn(rf"(?m)^{key}\s.*", f"{key} {value}", text)
            assert count == 1, key
        path.write_text(text + "\n")
        return path

    (common / "act_qmaster").write_text("submit\n")
    edited(
        (_SHARE / "default-bootstrap").read_text(),
        common / "bootstrap",
        admin_user="none",
        spooling_params=root / "database",
        qmaster_spool_dir=root / "qmaster",
    )
    configuration = edited(
        (_SHARE / "default-configuration").read_text(),
        execd_spool_dir=root / "execd",
        mailer="/bin/true",
        min_uid=0,
        min_gid=0,
        load_report_time="00:00:02",
        max_unheard="00:00:10",
    )
    submit.run(_TOOLS / "spoolinit", "berkeleydb", "libspoolb", root / "database", "init")
    for kind, source in {
        "configuration": configuration,
        "complexes": _SHARE / "util/resources/centry",
        "usersets": _SHARE / "util/resources/usersets",
        "managers": "root",
    }.items():
        submit.run(_TOOLS / "spooldefaults", kind, source)

    submit.daemon("env", "SGE_ND=1", "sge_qmaster", log="qmaster")
    hosts.wait(lambda: submit.run("qconf", "-sh", check=False), "sge_qmaster did not start")
    submit.run("qconf", "-as", "submit")
    submit.run("qconf", "-ah", "node1,node2")
    often = {"schedule_interval": "0:0:1", "job_load_adjustments": "NONE"}
    submit.run("qconf", "-Msconf", edited(submit.run("qconf", "-ssconf"), **often))
    queue = {"qname": "all.q", "hostlist": "node1 node2", "slots": 1, "pe_list": "NONE"}
    submit.run("qconf", "-Aq", edited(submit.run("qconf", "-sq"), **queue, load_thresholds="NONE"))
    for node in hosts.nodes:
        node.daemon("env", "SGE_ND=1", "sge_execd", log="execd")
    hosts.wait(lambda: not submit.run("qselect", "-qs", "u", check=False), "no nodes came up")


def jobs(hosts):
    """Those that wait or run. One that is being deleted from a lost node stays listed."""
    rows = [line.split() for line in hosts.submit.run("qstat", "-s", "a").splitlines()[2:]]
    return [row[0] for row in rows if "d" not in row[4]]
