# A cluster of machines that you reach over SSH. See docs/clusters.md.
# Set the addresses, the user and the key, and then from this folder: ray up own-machines.yaml
cluster_name: rpvm
auth_mode: token

provider:
  type: local
  head_ip: 192.0.2.10
  worker_ips: [192.0.2.11]

auth:
  ssh_user: me
  # The head gets a copy, with which it sets up the workers. So make a key for this alone.
  ssh_private_key: ~/.ssh/rpvm_cluster

# The package alone: Ray hashes every file that is mounted, so environments and results stay out.
file_mounts:
  ~/rpvm-source/rpvm: ./rpvm
  ~/rpvm-source/studies: ./studies
  ~/rpvm-source/pyproject.toml: ./pyproject.toml
  ~/rpvm-source/README.md: ./README.md

# Workers install the very versions that the head has.
cluster_synced_files: [~/rpvm-versions.txt]

# None of this needs sudo. Each machine must have rsync, and the same python3 with its venv module.
setup_commands:
  - python3 -m venv ~/rpvm-venv
  # `ray down` and `ray exec` look for their commands on the PATH.
  - grep -qs rpvm-venv/bin ~/.bashrc || echo 'export PATH=~/rpvm-venv/bin:$PATH' >> ~/.bashrc
head_setup_commands:
  # Add the libraries that your objectives import.
  - ~/rpvm-venv/bin/pip install "$HOME/rpvm-source[cluster,cma]" "ray==2.61.*"
  - ~/rpvm-venv/bin/pip freeze --exclude rpvm-studies > ~/rpvm-versions.txt
worker_setup_commands:
  - ~/rpvm-venv/bin/pip install -r ~/rpvm-versions.txt ~/rpvm-source

head_start_ray_commands:
  - ~/rpvm-venv/bin/ray stop
  - >-
    RAY_enable_autoscaler_v2=0 ~/rpvm-venv/bin/python -m rpvm.cluster.start
    --head --port=6379 --autoscaling-config=~/ray_bootstrap_config.yaml --include-dashboard=false
worker_start_ray_commands:
  - ~/rpvm-venv/bin/ray stop
  - ~/rpvm-venv/bin/python -m rpvm.cluster.start --address=$RAY_HEAD_IP:6379
