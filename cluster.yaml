# An autoscaling cluster of spot workers on AWS. See docs/clusters.md.
# Set ImageId, and then from this folder: ray up cluster.yaml
cluster_name: rpvm
max_workers: 20
upscaling_speed: 4.0
idle_timeout_minutes: 3
auth_mode: token

provider:
  type: aws
  region: us-west-2
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

head_node_type: head
available_node_types:
  head:
    # The driver runs here, and no task does.
    resources: {CPU: 0}
    node_config:
      InstanceType: m6i.xlarge
      # Ubuntu 24.04 in your region. This prints its id:
      #   aws ssm get-parameter --query Parameter.Value --name \
      #     /aws/service/canonical/ubuntu/server/24.04/stable/current/amd64/hvm/ebs-gp3/ami-id
      ImageId: &image ami-replace-me
      BlockDeviceMappings: &disk
        - DeviceName: /dev/sda1
          Ebs: {VolumeSize: 64, VolumeType: gp3}
  spot:
    min_workers: 0
    max_workers: 20
    resources: {}
    node_config:
      InstanceType: c6i.4xlarge
      ImageId: *image
      BlockDeviceMappings: *disk
      InstanceMarketOptions: {MarketType: spot}

# The package alone: Ray hashes every file that is mounted, so environments and results stay out.
file_mounts:
  ~/rpvm-source/rpvm: ./rpvm
  ~/rpvm-source/studies: ./studies
  ~/rpvm-source/pyproject.toml: ./pyproject.toml
  ~/rpvm-source/README.md: ./README.md

# Workers that start later install the very versions that the head has.
cluster_synced_files: [~/versions.txt]

setup_commands:
  - sudo apt-get update -qq && sudo apt-get install -y -qq python3-venv
  - python3 -m venv ~/venv
  - grep -q venv/bin ~/.bashrc || echo 'export PATH=~/venv/bin:$PATH' >> ~/.bashrc
head_setup_commands:
  # Add the libraries that your objectives import.
  - ~/venv/bin/pip install "$HOME/rpvm-source[cluster,cma]" boto3
  - ~/venv/bin/pip freeze --exclude rpvm-studies > ~/versions.txt
worker_setup_commands:
  - ~/venv/bin/pip install -r ~/versions.txt ~/rpvm-source

# Without the keep-alive, Ray can wait minutes for the tasks of a spot machine that has vanished.
head_start_ray_commands:
  - ray stop
  - >-
    ulimit -n 65536;
    RAY_grpc_client_keepalive_time_ms=5000 RAY_grpc_client_keepalive_timeout_ms=5000
    ray start --head --port=6379 --autoscaling-config=~/ray_bootstrap_config.yaml
    --dashboard-host=127.0.0.1 --disable-usage-stats
worker_start_ray_commands:
  - ray stop
  - >-
    ulimit -n 65536;
    RAY_grpc_client_keepalive_time_ms=5000 RAY_grpc_client_keepalive_timeout_ms=5000
    ray start --address=$RAY_HEAD_IP:6379 --disable-usage-stats
