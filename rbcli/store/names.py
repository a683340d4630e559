"""The stored names of each record's members. They are the format, and never change.

A field has its member's name, unless that is written `member=field`. A record that is not listed
here, or whose fields differ, can be neither written nor read.
"""

RECORDS = {
    "Header": "kind fingerprint inputs settings defaults summary rbdo_version",
    "MeshContent": "problem_name problem_text source files mesh selections stacks matrices offset "
    "order random_fields implied power_maps riding",
    "PowerMap": "name rectangles shape low high blocks",
    "TileReadings": "sampler norms nodes embedding_constants",
    "Mesh": "points cells cell_groups facet_groups file_nodes file_node_count point_groups "
    "line_groups bulges gaps",
    "Group": "name number members",
    "Selections": "regions boundaries contacts velocities",
    "Matrices": "operator loads outputs mass signs held",
    "HeldValues": "rows factors values coupling added_diagonal",
    "EimContent": "interpolations keys decays held_out",
    "Interpolation": "key interpolant fields",
    "Interpolant": "kind entries vertices components weights at_probes errors element rides "
    "is_placeholder",
    "ErrorRecord": "absolute relative floor vanished",
    "Element": "order is_ring",
    "Decay": "sizes errors stop_reason",
    "ModesContent": "modes family tied source_decay boundary_decay",
    "DataModes": "source boundary boundary_duals",
    "Queries": "count values source boundary assembled datum",
    "SnapshotsContent": "queries",
    "TrunkContent": "model basis decay labels",
    "MassNorms": "capacity slowest fastest block_rates eim_rates term_rates upwind_norms "
    "functionals peaks at_terms unit liftings has_capacity_everywhere upwind_time is_proved "
    "tolerance",
    "ReducedModel": "expansion system estimator functionals nonlinear mass_norms",
    "Expansion": "parameters terms mapping offset assembled clock=interval nonlinear "
    "laws=nonlinearities power_maps",
    "Variable": "name low high reference log distribution",
    "Term": "role factor interpolant",
    "TimeInterval": "end step name initial block_rates output_loads regional start limits",
    "InitialState": "pieces outputs",
    "InitialPiece": "rise points shares",
    "TemperatureLimits": "levels sources box outputs",
    "Skin": "blocks conduction is_on_face",
    "CarriedWaves": "streams sensors gains",
    "Stream": "capacity slow_capacity slow_exchange throughflow upwinding",
    "ReducedBlocks": "operator load lifting",
    "CoerciveEstimator": "residual=representers slack eim lost coercivity lifting_energy "
    "lifting_metric boundary_sums grain remainder",
    "EimShare": "role reach=embedding_constant gram unit",
    "Coercivity": "singles references idle idle_signs anchored subsets shares defects margin "
    "symmetric estimate",
    "AnchoredGroup": "blocks frames middles radii spans floor",
    "Functionals": "outputs values totals dual_norms boundary_sums compliance duals peaks means "
    "tiles",
    "OutputRecord": "name start stop first_weight mean interpolant locator interpolants supply "
    "nonlinear peak formula",
    "Locator": "target nodes points cells neighbours parameters landmarks starts element",
    "NonlinearFlow": "terms on_mesh sensitivity embedding_constant loads images gram",
    "Supply": "affine densities stencils=quadratures of_tiles",
    "QuadratureOperator": "kind vertices sampler weights test element",
    "Dual": "system residual tested basis",
    "Residual": "residual=representers slack eim lost remainder",
    "Extremum": "dofs values reach=embedding_constant stress",
    "Stress": "quantity size is_thin element mapping zones sign weight mean",
    "Zone": "material volumes vertices gather over area",
    "Material": "shear lame swelling depth",
    "PointNonlinearTerms": "terms start reach=embedding_constant cold to_kelvin coldest",
    "PointTerm": "law=nonlinearity values gradients test weights at_probes errors "
    "reach=embedding_constant",
    "PointwiseNonlinearity": "key formula slope linear conducts is_monotone points geometry "
    "limits_heat",
    "PointGeometry": "kind mapping element vertices simplices points axes",
    "Labels": "queries gram moments squares",
    "TrainContent": "branch training_loss validation_loss",
    "Branch": "plain linear inverse norms",
    "PlainBranch": "network names modal mean deviation scale",
    "Perceptron": "activation layers",
    "LinearBranch": "network parameters stiffness scales",
    "InverseBranch": "network parameters frame diagonals directions",
    "Abridged": "residual=representers lost",
    "EvalContent": "values measures",
    "Bundle": "model branch basis full problem_name problem_text variant geometry family "
    "refine_to notices units mesh_errors",
    "FullSystem": "product=inner_product fixed scalar symmetric coarse parts pins exchange ties "
    "dimension boundary_mass operator functionals loads dirichlet sampled laws=nonlinearities",
    "Ties": "dofs matrix",
    "Coarse": "linear modes dimension",
    "Sampled": "role blocks entries stencil=quadrature reference has_placeholder",
    "MeshTerm": "law=nonlinearity values gradients weights",
    "Geometry": "points cells file_nodes file_node_count solid regions",
    "StressRecovery": "materials owner is_thin element",
    "Family": "variables definitions errors data projection",
    "Datum": "key simplices formula shift weight shares element kind mixture",
    "Projection": "source_modes boundary_modes boundary_duals",
    "MeshErrors": "variables loads fits margins notices richer sampled mixing unknown floors skins "
    "waves",
    "SampledError": "sign base others weights floor regression",
    "Regression": "variables slopes lengths scale noise sites whiten",
    "ErrorFit": "trend lengths scales noise sites amplitudes whiten whitened",
    "Checkpoint": "epoch seconds training_losses validation_losses weights best_weights moments "
    "schedule work",
    "_Chunk": "u",
}


def fields_by_member(record: str) -> dict[str, str]:
    return {name.partition("=")[0]: name.rpartition("=")[2] for name in RECORDS[record].split()}
