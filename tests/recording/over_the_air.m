% From two users' samples to the grids of four antennas: echoes, offsets, a jammer, noise, an FFT.
randn("state", 1);
count = 60; antennas = 4; rate = count * 30e3;
gaussian = @(varargin) complex(randn(varargin{:}), randn(varargin{:})) / sqrt(2);
seconds = (0:rows(samples) - 1)' / rate;
offsets_hz = [220, -130];
delays = [0, 1];  % samples of 0.56 us

received = 0.08 * gaussian(rows(samples), antennas);
received += 0.2 * gaussian(rows(samples), 1) * gaussian(1, antennas);
for user = 1:2
  shifted = double(samples(:, user)) .* exp(2i * pi * offsets_hz(user) * seconds);
  for antenna = 1:antennas
    taps = [zeros(1, delays(user)), [1, 0.2] .* gaussian(1, 2)];
    received(:, antenna) += filter(taps, 1, shifted);
  end
end

ends = cumsum(repelem(count + double(prefixes), 14));
useful = reshape(received(ends + (1 - count:0)', :), count, 28, antennas);
rxGrid = single(3e-4 * fftshift(fft(useful), 1));  % subcarriers x symbols x antennas
save("-v7", "grid.mat", "rxGrid");
