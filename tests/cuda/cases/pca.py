import torch

from benchmarks.panels import dynamic_panels
from tests.cuda.budget import Budget
from torchfactor import PCA

BUDGETS = [Budget("pca", lambda: (torch.as_tensor(dynamic_panels(4, 100, 100, factors=3)),), PCA(3).fit)]
