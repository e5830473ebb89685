import os

import torch

# The suite runs one process a core, so neither it nor the commands it starts may take more.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
