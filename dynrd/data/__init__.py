"""The door: data as people bring it goes in, and a clean `Dataset` comes out."""
