# The bound is part of every sweep, so listing it changes nothing.
{}
