# An on-demand head and up to ten spot workers on AWS. `auth_mode` needs Ray 2.61 or later on your machine.
# From the root of the repository:
#
#   pip install boto3 build && python -m build --wheel
#   ray up clusters/aws/cluster.yaml           # also copies ~/.ray/auth_token to the nodes
#   ray dashboard clusters/aws/cluster.yaml    # a tunnel to port 8265; leave it running
#   distributed-sa submit JOB.toml --address http://127.0.0.1:8265 --workers 160 --wait 900
#   ray down clusters/aws/cluster.yaml         # once the run folder is back: this deletes the head's disk
#
# ImageId names Canonical's current Ubuntu 24.04, and whoever starts a machine must be allowed to look that up.
# The head starts the workers, so once, after your first `ray up`, allow the role that Ray has made for it:
#
#   aws iam put-role-policy --role-name ray-autoscaler-v1 --policy-name ubuntu-image --policy-document \
#     '{"Version": "2012-10-17", "Statement": [{"Effect": "Allow", "Action": "ssm:GetParameters",
#       "Resource": "arn:aws:ssm:*::parameter/aws/service/canonical/*"}]}'
#
# Or put the ami-... of that image in your region in its place.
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

# The image comes without Docker.
initialization_commands:
  - cloud-init status --wait || true
  - command -v docker || (sudo apt-get update && sudo apt-get -o DPkg::Lock::Timeout=300 install -y docker.io)
  - sudo usermod -aG docker ubuntu

head_node_type: head
available_node_types:
  head:
    resources: {CPU: 0} # The head runs the driver alone.
    node_config:
      InstanceType: m6i.xlarge
      # Ray's default is Ubuntu 18.04, which gets no more updates.
      ImageId: &image resolve:ssm:/aws/service/canonical/ubuntu/server/24.04/stable/current/amd64/hvm/ebs-gp3/ami-id
      # In GB: room for Ray's container, the job's requirements and the run folders.
      BlockDeviceMappings: &disk
        - DeviceName: /dev/sda1
          Ebs: {VolumeSize: 100, VolumeType: gp3}
  spot:
    min_workers: 0
    max_workers: 10
    resources: {CPU: 16}
    node_config:
      InstanceType: c6i.4xlarge
      ImageId: *image
      BlockDeviceMappings: *disk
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
