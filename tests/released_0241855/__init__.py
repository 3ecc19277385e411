"""Tests of release 0241855, which later changes may not edit."""
