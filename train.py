"""Train and evaluate. For example: python train.py algo=mixed_memq env.nt=6"""

from torchmemq.cli.training import main

if __name__ == "__main__":
    main()
