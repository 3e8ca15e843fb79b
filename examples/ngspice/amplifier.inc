* Two stages with a Miller capacitor. The braces here are ngspice's own.
ibias dd bias {i_bias}
m8 bias bias 0 0 n w=10u l=1u
m5 tail bias 0 0 n w=10u l=1u
m1 left minus tail 0 n w={w_pair} l=1u
m2 first plus tail 0 n w={w_pair} l=1u
m3 left left dd dd p w={w_mirror} l=1u
m4 first left dd dd p w={w_mirror} l=1u
m6 out first dd dd p w={w_driver} l=1u
m7 out bias 0 0 n w={w_sink} l=1u
cc first out {c_miller}
cl out 0 2p
