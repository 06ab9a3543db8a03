"""Offline work: snapshot sets, POD, DEIM points, Galerkin projection and bounds."""
