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
cluster_synced_files: [~/rpvm-versions.txt]

setup_commands:
  # A new machine answers SSH while it is still setting itself up, and holds apt's locks.
  - cloud-init status --wait || true
  - for try in $(seq 60); do sudo apt-get update -qq && break; sleep 5; done
  - sudo apt-get -o DPkg::Lock::Timeout=600 install -y -qq python3-venv
  - python3 -m venv ~/rpvm-venv
  # `ray down` and `ray exec` look for their commands on the PATH.
  - grep -qs rpvm-venv/bin ~/.bashrc || echo 'export PATH=~/rpvm-venv/bin:$PATH' >> ~/.bashrc
head_setup_commands:
  # Add the libraries that your objectives import.
  - ~/rpvm-venv/bin/pip install "$HOME/rpvm-source[cluster,cma]" "ray==2.61.*" boto3
  - ~/rpvm-venv/bin/pip freeze --exclude rpvm-studies > ~/rpvm-versions.txt
worker_setup_commands:
  - ~/rpvm-venv/bin/pip install -r ~/rpvm-versions.txt ~/rpvm-source

head_start_ray_commands:
  - ~/rpvm-venv/bin/ray stop
  # Ray's first autoscaler is the one with which these commands have been run.
  - >-
    RAY_enable_autoscaler_v2=0 ~/rpvm-venv/bin/python -m rpvm.cluster.start
    --head --port=6379 --autoscaling-config=~/ray_bootstrap_config.yaml --dashboard-host=127.0.0.1
worker_start_ray_commands:
  - ~/rpvm-venv/bin/ray stop
  - ~/rpvm-venv/bin/python -m rpvm.cluster.start --address=$RAY_HEAD_IP:6379
