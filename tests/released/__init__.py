"""Tests of release 0.1.0, which later changes may not edit."""
