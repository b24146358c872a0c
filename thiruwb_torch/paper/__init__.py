"""The experiments of Fishler, Gezici and Poor that are more than a BER sweep, and the tests of their claims."""
