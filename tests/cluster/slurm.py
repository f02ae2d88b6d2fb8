"""A real Slurm in the lab: the controller on `login`, and two nodes of two CPUs and two make-believe GPUs."""

NODES = ("node1", "node2")
CONFIGURATION = """
ClusterName=lab
SlurmctldHost=login
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket=/run/munge/socket
StateSaveLocation=/run/slurm/state
SlurmdSpoolDir=/run/slurm/%n
SlurmctldPidFile=/run/slurm/controller.pid
SlurmdPidFile=/run/slurm/%n.pid
MailProg=/bin/true
MessageTimeout=60
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SlurmdParameters=config_overrides
ReturnToService=2
SchedulerType=sched/builtin
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
GresTypes=gpu
NodeName=node[1-2] CPUs=2 RealMemory=8000 Gres=gpu:2
PartitionName=compute Nodes=ALL Default=YES DefMemPerCPU=2000 PriorityTier=1
PartitionName=urgent Nodes=ALL DefMemPerCPU=100 PriorityTier=2 PreemptMode=OFF
"""


def start_slurm(lab):
    """Start the daemons, and return the nodes once they take jobs."""
    login = lab.login
    login.run("mkdir", "-p", "/run/munge", "/run/slurm/state")
    login.path(login.environment["SLURM_CONF"]).write_text(CONFIGURATION)
    for number in "01":
        login.run("mknod", f"/run/slurm/gpu{number}", "c", "1", "3")
    login.path("/run/slurm/gres.conf").write_text("Name=gpu File=/run/slurm/gpu[0-1]\n")
    login.run("mungekey", "--create", "--keyfile=/run/munge/key")
    files = [f"--{name}-file=/run/munge/{name}" for name in ("key", "pid", "seed", "log")]
    munge = login.start("munged", "--foreground", "--force", "--socket=/run/munge/socket", *files)
    munge.until(login.path("/run/munge/socket").exists, "munge's socket")
    controller = login.start("slurmctld", "-D")
    nodes = [lab.add(name) for name in NODES]
    for node in nodes:
        node.start("slurmd", "-D")

    def idle():
        return login.run("sinfo", "-hN", "-p", "compute", "-o", "%T", codes=None).split() == ["idle", "idle"]

    controller.until(idle, "idle nodes")
    return nodes
