"""What we learn from UFL.

The user's forms, checked and watched for changes; their subdomains; their densities, which give a
material's law at any point; and the cache of what has been compiled.
"""
