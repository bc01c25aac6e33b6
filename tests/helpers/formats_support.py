"""Small files in each format, and what they mean."""

import numpy as np

FERRY = """# A ferry crosses unless the fog is thick.
discount: 0.85
values: reward
states: clear misty thick
actions: sail wait
observations: bright dim
start: 0.5 0.25 0.25

T: sail
0.6 0.3 0.1
0.2 0.5 0.3
0.0 0.25 0.75
T: wait
identity
O: * : clear
0.9 0.1
O: * : misty uniform
O: * : thick : dim 1.0
R: sail : * : * : * 20
R: sail : * : thick : * -40
R: wait : * : * : * -1.5
"""

# The fog hides which side the ford is on. Wading on the wrong side drowns, and the bridge is slow but nearly safe.
FORD = """// Exported by storm
@type: POMDP
@value_type: double
@parameters

@reward_models
time toll
@nr_states
6
@nr_choices
11
@model
state 0 {7} [0, 0] init dry
\taction __NOLABEL__ [0, 0]
\t\t1 : 0.6666666667
\t\t2 : 0.3333333334
state 1 {4} [1, 0] dry
\taction left [0, 0]
\t\t3 : 1
\taction right [0, 0]
\t\t4 : 1
\taction detour [2, 5]
\t\t5 : 1
state 2 {4} [1, 0] dry
\taction detour [5, 5]
\t\t5 : 1
\taction right [0, 0]
\t\t3 : 1
\taction left [0, 0]
\t\t4 : 1
state 3 {2} [0, 0] goal "(side = 2)"
\taction __NOLABEL__ [0, 0]
\t\t3 : 1
state 4 {2} [0, 0] deadlock
\taction __NOLABEL__ [0, 0]
\t\t4 : 1
state 5 {0} [0, 0] bridge
\taction cross [3, 1]
\t\t3 : 1
\taction jump [0, 0]
\t\t3 : 0.1
\t\t4 : 0.9
"""

# The light is seen, and the hidden machine depends on its new value. They are declared in the other order.
FACTORED = """<?xml version="1.0" encoding="ISO-8859-1"?>
<pomdpx version="1.0">
<Discount>0.8</Discount>
<Variable>
<StateVar vnamePrev="m0" vnameCurr="m1"><NumValues>3</NumValues></StateVar>
<StateVar vnamePrev="l0" vnameCurr="l1" fullyObs="true"><ValueEnum>off on</ValueEnum></StateVar>
<ObsVar vname="hum"><ValueEnum>low high</ValueEnum></ObsVar>
<ActionVar vname="act"><ValueEnum>stay flip</ValueEnum></ActionVar>
<RewardVar vname="pay"/>
</Variable>
<InitialStateBelief>
<CondProb><Var>m0</Var><Parent>null</Parent><Parameter type="TBL">
<Entry><Instance>-</Instance><ProbTable>0.5 0.3 0.2</ProbTable></Entry></Parameter></CondProb>
<CondProb><Var>l0</Var><Parent>null</Parent><Parameter>
<Entry><Instance>on</Instance><ProbTable>1</ProbTable></Entry></Parameter></CondProb>
</InitialStateBelief>
<StateTransitionFunction>
<CondProb><Var>m1</Var><Parent>l1 m0</Parent><Parameter>
<Entry><Instance>* * -</Instance><ProbTable>uniform</ProbTable></Entry>
<Entry><Instance>off - -</Instance><ProbTable>identity</ProbTable></Entry>
<Entry><Instance>on s0 -</Instance><ProbTable>0.1 0.9 0</ProbTable></Entry></Parameter></CondProb>
<CondProb><Var>l1</Var><Parent>act l0</Parent><Parameter>
<Entry><Instance>- - -</Instance><ProbTable>1 0 0 1 0.2 0.8 0.7 0.3</ProbTable></Entry></Parameter></CondProb>
</StateTransitionFunction>
<ObsFunction>
<CondProb><Var>hum</Var><Parent>m1</Parent><Parameter>
<Entry><Instance>- -</Instance><ProbTable>0.9 0.1 0.6 0.4 0 1</ProbTable></Entry></Parameter></CondProb>
</ObsFunction>
<RewardFunction>
<Func><Var>pay</Var><Parent>act m0</Parent><Parameter>
<Entry><Instance>flip -</Instance><ValueTable>-1 -2 -3</ValueTable></Entry></Parameter></Func>
<Func><Var>pay</Var><Parent>l1 hum</Parent><Parameter>
<Entry><Instance>on low</Instance><ValueTable>5</ValueTable></Entry></Parameter></Func>
</RewardFunction>
</pomdpx>
"""

ALPHA = "1\n1.5 -2.25 0 \n\n0\n-3 4.125 7 \n\n"
GRAPH = "0 1  1 0 \n1 0  - 1 \n"
SARSOP = """<?xml version="1.0" encoding="ISO-8859-1"?>
<Policy version="0.1" type="value" model="ferry.pomdp">
<AlphaVector vectorLength="3" numObsValue="1" numVectors="2">
<Vector action="1" obsValue="0">1.5 -2.25 0 </Vector>
<SparseVector action="0" obsValue="0"><Entry>2 7</Entry><Entry>0 -3</Entry><Entry>1 4.125</Entry></SparseVector>
</AlphaVector></Policy>
"""
VECTORS = [[1.5, -2.25, 0], [-3, 4.125, 7]]


def save(folder, name, content):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def edited(text, old, new):
    assert old in text
    return text.replace(old, new)


def dense(model):
    return np.array([moves.toarray() for moves in model.transitions])


def assert_same_numbers(model, other, reward_error=0.0):
    assert (model.discount, model.cost) == (other.discount, other.cost)
    np.testing.assert_array_equal(dense(model), dense(other))
    np.testing.assert_array_equal(model.observations, other.observations)
    np.testing.assert_array_equal(model.start, other.start)
    np.testing.assert_allclose(model.rewards, other.rewards, rtol=reward_error, atol=0)
