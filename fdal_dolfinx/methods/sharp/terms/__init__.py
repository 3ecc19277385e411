"""All that DOLFINx does not assemble.

The cut cells, Nitsche's terms on `interfaces`, the conditions on a body's surface (`robin`), and
bodies in the outer boundary. `assembled` adds them up.
"""
