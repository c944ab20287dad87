"""An identity that the reader cannot see through, for the routes of functions that are not read."""

import jax


@jax.custom_jvp
def unread(u):
    return u


unread.defjvp(lambda primals, tangents: (unread(primals[0]), tangents[0]))
