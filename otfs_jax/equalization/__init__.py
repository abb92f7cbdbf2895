"""ZF, MMSE, the paper's matrices and baselines, and the iterative detector."""
