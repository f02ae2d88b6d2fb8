# An on-demand head and up to ten spot workers on AWS. From the root of the repository:
#
#   pip install boto3 build && python -m build --wheel
#   ray up clusters/aws/cluster.yaml           # also copies ~/.ray/auth_token to the nodes
#   ray dashboard clusters/aws/cluster.yaml    # a tunnel to port 8265; leave it running
#   distributed-sa submit JOB.toml --address http://127.0.0.1:8265 --workers 160 --wait 900
#   ray down clusters/aws/cluster.yaml         # once the run folder is back: this deletes the head's disk
cluster_name: distributed-sa
auth_mode: token
max_workers: 10
idle_timeout_minutes: 5

provider:
  type: aws
  region: us-west-2
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

docker:
  image: rayproject/ray:2.61.0-py311-cpu
  container_name: ray

# Without an ImageId, Ray picks its default machine image for the region.
head_node_type: head
available_node_types:
  head:
    resources: {CPU: 0} # The head runs the driver alone.
    node_config:
      InstanceType: m6i.xlarge
  spot:
    min_workers: 0
    max_workers: 10
    resources: {CPU: 16}
    node_config:
      InstanceType: c6i.4xlarge
      InstanceMarketOptions:
        MarketType: spot

file_mounts:
  /tmp/wheels: ./dist

# These replace Ray's defaults, which may install a nightly build.
setup_commands:
  - pip install "ray[default]==2.61.0" /tmp/wheels/*.whl
head_setup_commands:
  - pip install boto3

head_start_ray_commands:
  - ray stop
  - ulimit -n 65536; ray start --head --port=6379 --disable-usage-stats --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - ulimit -n 65536; ray start --address="$RAY_HEAD_IP:6379"
