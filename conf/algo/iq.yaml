name: iq
