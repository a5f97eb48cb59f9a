function [t, y] = step_response(file)
  % The step response of a reduced model over one period: [t, y] = step_response('reduced.mat')
  model = load(file);
  A = periodic(model, 'A'); B = periodic(model, 'B'); C = periodic(model, 'C'); D = periodic(model, 'D');
  [n, inputs] = size(B(0));
  u = ones(inputs, 1);
  options = odeset('RelTol', 1e-7, 'AbsTol', 1e-10, 'Jacobian', @(t, x) A(t), 'InitialSlope', B(0) * u);
  [t, x] = ode15s(@(t, x) A(t) * x + B(t) * u, linspace(0, model.period, 11), zeros(n, 1), options);
  y = zeros(numel(t), size(C(0), 1));
  for j = 1:numel(t)
    y(j, :) = C(t(j)) * x(j, :).' + sum(D(t(j)) .* u.', 2);
  end
end

function X = periodic(model, name)
  % X as a function of t. A D that is absent is zero.
  if isfield(model, [name 't'])
    samples = model.([name 't']);
    [rows, columns, K] = size(samples);
    coefficients = fft(reshape(samples, [], K), [], 2) / K;
    k = ifftshift((1 - K) / 2:(K - 1) / 2).';  % K is odd
    X = @(t) reshape(real(coefficients * exp(2i * pi * k * t / model.period)), rows, columns);
  elseif isfield(model, name)
    X = @(t) model.(name);
  else
    X = @(t) 0;
  end
end
