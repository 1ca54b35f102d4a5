"""The default's variance reduction: preconditioned SVRG on fixed blocks, or on minibatches."""
