"""Reading SigMF, and the `luneburg` extension that our recordings carry."""
