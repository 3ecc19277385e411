"""Our own solvers of the saddle point system: `auto`, `al-factor`, `al-smooth` and `direct`."""
